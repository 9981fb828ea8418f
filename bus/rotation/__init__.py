"""Finding links, handovers and farewells on a bus."""
