"""Reasons to distrust a calibration, each as a sentence."""
