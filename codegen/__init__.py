"""From a filter to a fixed-point datapath: word lengths, proofs and the bit-true model."""
