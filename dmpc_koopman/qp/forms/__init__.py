"""A QP's matrices: extracted, scaled, reduced and condensed."""
