"""The search for the best optimum: starts, their race, and rounds of moves."""
