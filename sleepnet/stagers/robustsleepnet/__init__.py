"""RobustSleepNet (Guillot and Thorey 2021), run without torch."""
