"""The registration methods: one module each, one solver, one Result."""
