"""Mixed states of long chains: an MPS whose every site has a purifying leg of its own."""
