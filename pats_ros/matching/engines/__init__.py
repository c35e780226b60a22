"""How the network is run: devices, number formats and exported graphs."""
