"""The machine: compiling kernels, threads, and limits on CPUs and memory."""
