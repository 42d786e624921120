"""What people read: plots, tables, TensorBoard and progress bars."""
