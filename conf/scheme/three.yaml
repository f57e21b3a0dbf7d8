name: three
