"""Vector kernels, small factorisations, sorting, and portable ``exp`` and ``log``."""
