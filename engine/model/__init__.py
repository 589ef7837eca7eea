"""The problem, its penalties and its certificate, for rows on any ranks and devices. Internal."""
