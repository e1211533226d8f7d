"""Every default: which methods run, in what order, when one stands in for another, and the guarantee that results."""
