"""Errors of measurement: how a measurement z falls about the value y that the model gives. One file a family."""
