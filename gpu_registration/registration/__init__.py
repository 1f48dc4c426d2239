"""The registration methods: one module each, one optimiser, one Result."""
