"""Dense steps. `products` follows a schedule in any arithmetic; the others supply one each."""
