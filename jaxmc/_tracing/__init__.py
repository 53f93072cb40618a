"""Users' functions as programs: what they take, what they give, and how they are batched."""
