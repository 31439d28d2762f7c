/* The few names of CMSIS-Core that CMSIS-DSP's fixed-point kernels need, each as the one
 * instruction that it stands for. The package on PyPI comes without that library. */
#include <arm_acle.h>

#define __STATIC_INLINE static inline
#define __STATIC_FORCEINLINE static inline __attribute__((always_inline))
#define __ALIGNED(bytes) __attribute__((aligned(bytes)))
#define __WEAK __attribute__((weak))

#define __CLZ __builtin_clz
#define __SSAT __ssat
#define __USAT __usat
#define __QADD __qadd
#define __QSUB __qsub
#define __SMLAD __smlad
#define __SMLADX __smladx
#define __SMLALD __smlald
#define __SMLALDX __smlaldx
#define __SMUAD __smuad
#define __SMUADX __smuadx
#define __PKHBT(low, high, shift) ({ \
    uint32_t packed_; \
    __asm__("pkhbt %0, %1, %2, lsl %3" : "=r"(packed_) : "r"(low), "r"(high), "I"(shift)); \
    packed_; })
