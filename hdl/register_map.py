"""The AXI4-Lite registers of a reloadable core. The core, its C header and the bench read this."""

from enum import IntEnum

ADDRESS_BITS = 5


class Register(IntEnum):
    LAYOUT = 0x00  # read: the first word of an image that fits this core
    WORDS = 0x04  # read: the length of that image
    STATUS = 0x08  # read
    SWAPPED = 0x0C  # read: the first sample, counted from reset, with the latest coefficients
    CONTROL = 0x10  # write
    DATA = 0x14  # write: the image's next word


class Control(IntEnum):
    START = 1
    COMMIT = 2


class Status(IntEnum):
    BUSY = 1
    BAD_LAYOUT = 2
    BAD_RANGE = 4
    BAD_LENGTH = 8
    BAD_CRC = 16
