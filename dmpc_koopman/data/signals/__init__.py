"""The log itself: from a table to signals at their own times, and onto a uniform grid."""
