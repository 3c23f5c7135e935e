"""The engines that hold a whole vector or density matrix, in the user's own framework."""
