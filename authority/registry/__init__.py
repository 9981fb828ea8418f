"""Where the authority's state is stored: the contract, and its SQLite and Redis stores."""
