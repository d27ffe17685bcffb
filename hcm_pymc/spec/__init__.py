"""What the analyst writes: frozen records of plain values, checked without any data."""
