"""Programs beside the node: the player, the demonstration and a node on loopback."""
