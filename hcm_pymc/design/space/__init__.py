"""Where the units of a spatial model are, who weighs on whom, and which pairs are used."""
