name: four
