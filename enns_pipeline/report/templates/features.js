// The table of all features. feature_table.py writes its data. Only one page of rows is in the document, and
// names enter it as text nodes only.

function createElement(tagName, className, ...children) {
  const element = Object.assign(document.createElement(tagName), { className });
  element.append(...children);
  return element;
}

function decodeColumn(column) {
  if (Array.isArray(column)) return column;
  if (column.levels) return column.codes.map((code) => column.levels[code] ?? NaN);
  return new (column.bits === 64 ? Float64Array : Float32Array)(decodeBase64(column.data).buffer);
}

function isMissing(value) {
  return Number.isNaN(value);
}

// These two follow format_number and format_q_value, which format the table that is shown without scripts.
function formatNumber(value, isSigned) {
  const magnitude = Math.abs(value);
  const decimals = value ? Math.max(2 - Math.floor(Math.log10(magnitude)), 0) : 3;
  const digits =
    value && (magnitude < 1e-4 || magnitude >= 1e9)
      ? magnitude.toExponential(2).replace(/e([-+])(\d)$/, "e$10$2")
      : magnitude.toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  return `${value < 0 ? "-" : isSigned ? "+" : ""}${digits}`.replaceAll("-", "−");
}

function formatQValue(value) {
  return value < 1e-99 ? "< 1e-99" : value < 0.001 ? value.toExponential(0) : value.toFixed(3);
}

function formatCount(count, noun) {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

// Case and separators are ignored, so that "il6" finds "IL-6" and "IL_6".
function normalizeName(name) {
  return name.toLowerCase().replace(/[\s_.\-]+/g, "");
}

// Numbers are padded so that "g2" precedes "g10". Intl.Collator takes a second for 100,000 names.
function toSortKey(name) {
  return name.toLowerCase().replace(/\d+/g, (digits) => digits.padStart(12, "0"));
}

class FeatureTable {
  constructor(data) {
    this.data = data;
    this.columns = Object.fromEntries(Object.entries(data.columns).map(([key, column]) => [key, decodeColumn(column)]));
    this.allRows = Array.from(this.columns.feature.keys());
    this.sortedRows = this.matchingRows = this.allRows;
    this.sort = { key: null, sign: 1 };
    this.pageStart = 0;
    this.selectedRow = null;
    this.onSelect = () => {};
    const names = ["search", "filter", "max-q", "table", "status", "previous", "next", "page-size", "download"];
    this.elements = Object.fromEntries(names.map((name) => [name, document.getElementById(`feature-${name}`)]));
    this.createHeader();
    this.createFilters();
    this.addListeners();
    this.applyFilters();
  }

  get pageSize() {
    return Number(this.elements["page-size"].value);
  }

  createHeader() {
    const header = document.querySelector("#leading-features thead tr").cloneNode(true);
    this.headerCells = [...header.cells];
    for (const cell of this.headerCells) {
      cell.dataset.key = [...cell.classList].at(-1);
      cell.replaceChildren(createElement("button", "", cell.textContent));
      cell.addEventListener("click", () => this.sortBy(cell.dataset.key));
    }
    this.elements.table.tHead.append(header);
  }

  createFilters() {
    const { associated, association, signal, panel_rank: panelRank } = this.columns;
    this.filters = [
      ["all features", () => true],
      ["associated", (row) => associated[row]],
      ...(signal ? [["in a signal", (row) => signal[row] > 0]] : []),
      ...(panelRank ? [["in the panel", (row) => panelRank[row] > 0]] : []),
      ...this.data.columns.association.levels.map((level) => [level, (row) => association[row] === level]),
    ];
    this.elements.filter.append(...this.filters.map(([label]) => new Option(label)));
  }

  addListeners() {
    const { search, previous, next, table, download } = this.elements;
    search.form.addEventListener("input", () => this.applyFilters());
    search.form.addEventListener("submit", (event) => event.preventDefault());
    previous.addEventListener("click", () => this.showPage(this.pageStart - this.pageSize));
    next.addEventListener("click", () => this.showPage(this.pageStart + this.pageSize));
    this.elements["page-size"].addEventListener("change", () => this.showPage(this.pageStart));
    download.addEventListener("click", () => saveBlob("feature-table.csv", this.encodeCsv()));
    table.tBodies[0].addEventListener("click", (event) => {
      const rowElement = event.target.closest("tr");
      if (rowElement) this.selectRow(Number(rowElement.dataset.row));
    });
  }

  sortBy(key) {
    const values = key === "feature" ? (this.sortKeys ??= this.columns.feature.map(toSortKey)) : this.columns[key];
    const isLargestFirst = /effect|fold_change|hazard_ratio|vote_share/.test(key);
    const sign = this.sort.key === key ? -this.sort.sign : isLargestFirst ? -1 : 1;
    const compare = (first, second) => (first < second ? -1 : first > second ? 1 : 0);
    const presentRows = this.allRows.filter((row) => !isMissing(values[row]));
    presentRows.sort((first, second) => sign * compare(values[first], values[second]));
    this.sortedRows = presentRows.concat(this.allRows.filter((row) => isMissing(values[row])));
    this.sort = { key, sign };
    for (const cell of this.headerCells) {
      if (cell.dataset.key === key) cell.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      else cell.removeAttribute("aria-sort");
    }
    this.applyFilters();
  }

  // A query that matches no name as a whole is read as a list. Unless sorted, exact matches come first.
  searchRows(rows, query) {
    const names = (this.normalizedNames ??= this.columns.feature.map(normalizeName));
    const wholeTerm = normalizeName(query);
    const isList = /[,;]/.test(query) && !names.some((name) => name.includes(wholeTerm));
    const terms = isList ? wholeTerm.split(/[,;]/).filter(Boolean) : [wholeTerm];
    const matches = rows.filter((row) => terms.some((term) => names[row].includes(term)));
    const rankMatch = (row) => (terms.includes(names[row]) ? 0 : 1);
    return this.sort.key ? matches : matches.sort((first, second) => rankMatch(first) - rankMatch(second));
  }

  applyFilters() {
    const { search, filter } = this.elements;
    const maxQ = this.elements["max-q"].valueAsNumber;
    const [, isIncluded] = this.filters[filter.selectedIndex];
    const rows = this.sortedRows.filter((row) => isIncluded(row) && (isMissing(maxQ) || this.columns.q_value[row] <= maxQ));
    this.matchingRows = search.value.trim() ? this.searchRows(rows, search.value) : rows;
    this.showPage(0);
  }

  showPage(position) {
    const { table, status, previous, next, download } = this.elements;
    const matchCount = this.matchingRows.length;
    this.pageStart = position - (position % this.pageSize);
    const rows = this.matchingRows.slice(this.pageStart, this.pageStart + this.pageSize);
    table.tBodies[0].replaceChildren(...rows.map((row) => this.createRow(row)));
    const [first, last] = [this.pageStart + 1, this.pageStart + rows.length].map((count) => count.toLocaleString("en-US"));
    const total = formatCount(this.allRows.length, "feature");
    const scope = matchCount < this.allRows.length ? `${matchCount.toLocaleString("en-US")} matching, of ${total}` : total;
    status.textContent = matchCount ? `${first}–${last} of ${scope}` : `None of the ${total} matches`;
    previous.disabled = !this.pageStart;
    next.disabled = this.pageStart + rows.length >= matchCount;
    download.disabled = !matchCount;
    download.textContent = `CSV of ${formatCount(matchCount, "row")}`;
  }

  createRow(row) {
    const cells = this.headerCells.map(({ dataset: { key }, textContent: label }) => {
      const className = { feature: "row-name", association: `text ${this.columns.trend[row]} association` }[key] ?? "";
      const content = isMissing(this.columns[key][row]) ? [] : this.createCellContent(key, row);
      const cell = createElement(key === "feature" ? "th" : "td", className, ...content);
      if (key === "feature") cell.scope = "row";
      else cell.dataset.label = label;
      return cell;
    });
    const element = createElement("tr", row === this.selectedRow ? "selected" : "", ...cells);
    element.dataset.row = row;
    return element;
  }

  createCellContent(key, row) {
    const { columns } = this;
    const value = columns[key][row];
    switch (key) {
      case "feature":
        return [createElement("button", "", createElement("bdi", "name", value.replace(/\p{Cc}/gu, " ")))];
      case "association":
        return columns.detection[row] ? [value, createElement("small", "", columns.detection[row])] : [value];
      case "q_value":
        return [formatQValue(value)];
      case "signal":
        return [createElement("span", "tag strong", value)];
      case "vote_share":
        return [`${(100 * value).toFixed(0)}%`];
      case "panel_rank":
        return [value];
    }
    const isEffect = key === "effect";
    const bounds = ["low", "high"].map((end) => columns[isEffect ? end : `${key}_${end}`][row]);
    const interval = bounds.some(isMissing) ? "" : bounds.map((bound) => formatNumber(bound)).join(" to ");
    const marker = isEffect && columns.censored[row] ? " †" : "";
    return [`${formatNumber(value, isEffect)} `, createElement("small", "", interval), marker];
  }

  selectRow(row) {
    this.selectedRow = row;
    for (const element of this.elements.table.tBodies[0].rows) {
      element.classList.toggle("selected", Number(element.dataset.row) === row);
    }
    this.onSelect(row);
  }

  // Select `row` and show its page, clearing the filters if they hide it.
  revealRow(row) {
    if (!this.matchingRows.includes(row)) {
      this.elements.search.form.reset();
      this.applyFilters();
    }
    this.showPage(this.matchingRows.indexOf(row));
    this.selectRow(row);
  }

  encodeCsv() {
    const unsafeText = new RegExp(this.data.unsafeCellPattern, "i");
    const encodeText = (text) => {
      const cell = unsafeText.test(text) ? `'${text}` : text;
      return /[",;\t\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell;
    };
    const encodeCell = (values, row) => {
      const value = values[row];
      if (typeof value === "string") return encodeText(value);
      if (typeof value === "boolean") return value ? "True" : "False";
      return isMissing(value) ? "" : values instanceof Float32Array ? value.toPrecision(7) : value;
    };
    const columns = this.data.csvColumns.map((key) => this.columns[key]);
    const lines = this.matchingRows.map((row) => columns.map((values) => encodeCell(values, row)).join(","));
    // Excel needs the byte-order mark to read anything but ASCII.
    const text = [this.data.csvColumns.join(","), ...lines, ""].join("\r\n");
    return new Blob([/[^\0-\x7f]/.test(text) ? "\ufeff" : "", text], { type: "text/csv" });
  }
}
