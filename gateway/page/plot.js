// A small line graph.

const [WIDTH, HEIGHT] = [1000, 100];

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 */
function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** @param {string} description for those who cannot see it */
export function plot(description) {
  const frame = { viewBox: `0 -4 ${WIDTH} ${HEIGHT + 8}`, preserveAspectRatio: "none" };
  const element = shape("svg", { class: "plot", role: "img", "aria-label": description, ...frame });
  const [line, ticks] = [shape("path", { class: "line" }), shape("path", { class: "marks" })];
  element.append(line, ticks);

  /**
   * @param {(number | null)[]} points null leaves a gap
   * @param {number} low
   * @param {number} high
   * @param {boolean[]} marks the points at which something went wrong
   */
  function draw(points, low, high, marks = []) {
    const x = (/** @type {number} */ at) => ((at * WIDTH) / Math.max(1, points.length - 1)).toFixed(1);
    const y = (/** @type {number} */ point) => (HEIGHT * (high > low ? (high - point) / (high - low) : 0.5)).toFixed(1);
    const steps = points.map((point, at) =>
      point === null ? "" : `${(points[at - 1] ?? null) === null ? "M" : "L"}${x(at)} ${y(point)}`,
    );
    line.setAttribute("d", steps.join(""));
    ticks.setAttribute("d", marks.map((isMarked, at) => (isMarked ? `M${x(at)} 0V${HEIGHT}` : "")).join(""));
  }
  return { element, draw };
}
