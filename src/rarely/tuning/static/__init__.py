"""Tuning for a `Static` event: importance sampling from a fitted mixture, or else subset simulation."""
