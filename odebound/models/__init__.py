"""What users describe: models, their ranges, and problems posed on them."""
