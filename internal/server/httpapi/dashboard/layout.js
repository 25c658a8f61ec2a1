// Places the steps of a graph in columns, one for each depth.

export const box = { width: 208, height: 66 };
const gap = { x: 48, y: 16 };
const margin = 28;

// A slot is a step's place in its column, or that of a line which passes through.
const slotHeight = (slot) => (slot.step ? box.height : 0);

// layOut returns the size of the drawing, the top left of each step, and the paths between them.
export function layOut(steps) {
  const columns = [];
  const slots = [];
  const add = (depth, slot) => { (columns[depth] ??= []).push(slot); return slot; };
  // A step's edges to later columns share one line, which goes round the steps between.
  function lineFrom(slot, toDepth) {
    if (slot.depth >= toDepth) return slot;
    slot.onward ??= add(slot.depth + 1, { depth: slot.depth + 1, sources: [slot] });
    return lineFrom(slot.onward, toDepth);
  }
  for (const step of steps) {
    const sources = step.after.filter((index) => index < slots.length).map((index) => lineFrom(slots[index], step.depth - 1));
    slots.push(add(step.depth, { step, depth: step.depth, sources }));
  }

  const heightOf = (column) => column.reduce((sum, slot) => sum + slotHeight(slot) + gap.y, -gap.y);
  const height = Math.max(...columns.filter(Boolean).map(heightOf)) + 2 * margin;
  const level = ({ sources }) => (sources.length ? sources.reduce((sum, slot) => sum + slot.middle, 0) / sources.length : height);
  const edges = [];
  columns.forEach((column, depth) => {
    let y = (height - heightOf(column)) / 2;
    // Each goes near its sources, so that few edges cross.
    for (const slot of column.sort((a, b) => level(a) - level(b))) {
      Object.assign(slot, { x: margin + depth * (box.width + gap.x), y, middle: y + slotHeight(slot) / 2 });
      y += slotHeight(slot) + gap.y;
      const bend = slot.x - gap.x / 2;
      for (const { middle } of slot.sources) {
        edges.push(`M${slot.x - gap.x},${middle}C${bend},${middle} ${bend},${slot.middle} ${slot.x - 6},${slot.middle}${slot.step ? '' : `H${slot.x + box.width}`}`);
      }
    }
  });
  return { width: columns.length * (box.width + gap.x) - gap.x + 2 * margin, height, slots, edges };
}
