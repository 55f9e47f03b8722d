"""The command line. Only this package imports Hydra, TensorBoard or matplotlib, prints, or writes files."""
