"""Gaussian algebra by square roots, and the Kalman filter's variants."""

from arrival_mhe.filters.ensemble import EnsembleKalmanFilter
from arrival_mhe.filters.recursive import KalmanFilter, TruncatedKalmanFilter
from arrival_mhe.filters.unscented import UnscentedKalmanFilter

__all__ = ["EnsembleKalmanFilter", "KalmanFilter", "TruncatedKalmanFilter", "UnscentedKalmanFilter"]
