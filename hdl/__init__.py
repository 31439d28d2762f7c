"""From a datapath to an Amaranth core, and its cocotb bench."""
