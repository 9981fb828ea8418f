/** Keeps the page above a phone's keyboard. Safari does not shrink the page for one, but only what is seen of it. */

export function followKeyboard(): void {
  const viewport = visualViewport;
  if (!viewport) return;
  const fit = () => {
    // Zooming in shrinks what is seen too, and must not change the layout.
    const isZoomed = viewport.scale > 1.01;
    document.body.style.height = isZoomed ? "" : `${viewport.height}px`;
    document.body.style.top = isZoomed ? "" : `${viewport.offsetTop}px`;
  };
  viewport.addEventListener("resize", fit);
  viewport.addEventListener("scroll", fit);
}
