name: newborn
