/** Finding the elements that ipywidgets makes around a widget, in its own time. */

/**
 * Call `start` once `find` gives something for the panel that holds `element`.
 * @template T
 * @param {HTMLElement} element
 * @param {(panel: HTMLElement) => T | null} find
 * @param {(panel: HTMLElement, found: T) => () => void} start it returns its own undoing
 * @returns {() => void} the undoing of all this
 */
export function whenMounted(element, find, start) {
  let undo = () => {};
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let timer;
  const look = (pause = 10) => {
    const panel = element.closest(".ew-panel");
    const found = panel instanceof HTMLElement ? find(panel) : null;
    if (panel instanceof HTMLElement && found) undo = start(panel, found);
    else timer = setTimeout(look, pause, Math.min(1.2 * pause, 500));
  };
  look();
  return () => {
    clearTimeout(timer);
    undo();
  };
}
