"""What `SSATE` adds to the means: arms, blocks, proxies and the checks on them."""
