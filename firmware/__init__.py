"""From a datapath to C99, and the runners that execute it."""
