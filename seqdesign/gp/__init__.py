"""One Gaussian process, on GPyTorch: kernels, means, fitting, conditioning and drawn functions. No simulators here."""
