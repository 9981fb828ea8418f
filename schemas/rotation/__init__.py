"""The links between generations, and the rules for following them."""
