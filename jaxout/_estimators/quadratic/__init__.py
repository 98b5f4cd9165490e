"""Estimators that are quadratic forms yᵀQy, and every way of evaluating one."""
