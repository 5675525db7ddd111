description: Dropout of 0, 0.1% and 0.5%, at 0.5 orbit
networks: [dropout_none, dropout_paper, dropout_high]
