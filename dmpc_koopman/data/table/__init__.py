"""The cells of a file by column, and the numbers that they hold."""
