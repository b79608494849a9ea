"""What `SSATE` adds to the means: arms, blocks, stand-ins and the checks on them."""
