description: Delay errors from a quarter of a day to four days
sweep:
  delay_error: [0.25, 0.5, 1, 2, 4]
