"""Cones, each with its projection and with what the interior-point method asks of it."""
