"""From scenes to masked, mosaicked pixels on one grid."""
