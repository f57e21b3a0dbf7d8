name: five
