"""From one generation to the next: rotating, handing keys over, retiring and erasing."""
