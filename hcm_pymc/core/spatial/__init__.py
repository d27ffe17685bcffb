"""The spatial lag model: y* = lag W y* + X b + e, of which only the level is seen."""
