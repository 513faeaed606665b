// Names the dots of the volcano plot, which is an image, and links them with the rows of the feature table.

const MAX_POINTER_DISTANCE = 16;

class VolcanoOverlay {
  constructor(figure, table) {
    this.table = table;
    this.image = figure.querySelector("img");
    this.narrowScreen = matchMedia(figure.querySelector("source").media);
    const { minPValue } = table.data.volcano;
    this.y = table.columns.p_value.map((pValue) => -Math.log10(Math.max(pValue, minPValue)));
    [this.selectionMarker, this.pointerMarker] = ["selected", "pointed"].map((className) => {
      const marker = createElement("div", `marker ${className}`, createElement("span", ""));
      marker.hidden = true;
      return figure.querySelector(".frame").appendChild(marker);
    });
    this.image.addEventListener("mousemove", (event) => this.moveMarker(this.pointerMarker, this.findNearestRow(event)));
    this.image.addEventListener("mouseleave", () => this.moveMarker(this.pointerMarker, null));
    this.image.addEventListener("click", (event) => {
      const row = this.findNearestRow(event);
      if (row !== null) table.revealRow(row);
    });
    this.narrowScreen.addEventListener("change", () => this.moveMarker(this.selectionMarker, table.selectedRow));
    table.onSelect = (row) => {
      this.moveMarker(this.selectionMarker, row);
      this.selectionMarker.scrollIntoView({ block: "nearest" });
    };
  }

  // Return a function from a row to its dot's position, in fractions of the image from the top left corner.
  createProjection() {
    const { box, xlim, ylim } = this.table.data.volcano.frames[this.narrowScreen.matches ? "narrow" : "wide"];
    const [left, bottom, width, height] = box;
    const x = this.table.columns.volcano_x;
    return (row) => [
      left + (width * (x[row] - xlim[0])) / (xlim[1] - xlim[0]),
      1 - bottom - (height * (this.y[row] - ylim[0])) / (ylim[1] - ylim[0]),
    ];
  }

  findNearestRow({ clientX, clientY }) {
    const { left, top, width, height } = this.image.getBoundingClientRect();
    const projectRow = this.createProjection();
    let nearestRow = null;
    let minSquaredDistance = MAX_POINTER_DISTANCE ** 2;
    for (const row of this.table.allRows) {
      const [x, y] = projectRow(row);
      const squaredDistance = (left + x * width - clientX) ** 2 + (top + y * height - clientY) ** 2;
      if (squaredDistance < minSquaredDistance) [nearestRow, minSquaredDistance] = [row, squaredDistance];
    }
    return nearestRow;
  }

  moveMarker(marker, row) {
    const [x, y] = row === null ? [NaN, NaN] : this.createProjection()(row);
    marker.hidden = isMissing(x + y);
    if (marker.hidden) return;
    const { feature, q_value: qValue } = this.table.columns;
    Object.assign(marker.style, { left: `${100 * x}%`, top: `${100 * y}%` });
    marker.classList.toggle("right", x > 0.5);
    marker.firstChild.replaceChildren(createElement("bdi", "", feature[row]), createElement("small", "", `q ${formatQValue(qValue[row])}`));
  }
}
