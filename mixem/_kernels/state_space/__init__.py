"""The Kalman filter and smoother, and the EM map of a linear Gaussian state-space model."""
