// Downloads of the figures, which the page embeds as SVG.

const PRINT_DPI = 300;
// A PNG's pHYs chunk for PRINT_DPI (11,811 pixels per meter), with its CRC. It follows the 33-byte header.
const RESOLUTION_CHUNK = [0, 0, 0, 9, 112, 72, 89, 115, 0, 0, 46, 35, 0, 0, 46, 35, 1, 120, 165, 63, 118];
const PNG_HEADER_LENGTH = 33;
const DOWNLOAD_TIMEOUT_MS = 60000;

function saveBlob(fileName, blob) {
  const link = Object.assign(document.createElement("a"), { download: fileName, href: URL.createObjectURL(blob) });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), DOWNLOAD_TIMEOUT_MS);
}

function decodeBase64(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = characters.charCodeAt(index);
  return bytes;
}

async function renderPng(svgUri, widthInches) {
  const image = Object.assign(new Image(), { src: svgUri });
  await image.decode();
  const canvas = document.createElement("canvas");
  canvas.width = Math.round(widthInches * PRINT_DPI);
  canvas.height = Math.round((canvas.width * image.naturalHeight) / image.naturalWidth);
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  const png = await new Promise((resolve) => canvas.toBlob(resolve, "image/png"));
  const parts = [png.slice(0, PNG_HEADER_LENGTH), new Uint8Array(RESOLUTION_CHUNK), png.slice(PNG_HEADER_LENGTH)];
  return new Blob(parts, { type: "image/png" });
}

for (const button of document.querySelectorAll("figure button[data-format]")) {
  button.addEventListener("click", async () => {
    const figure = button.closest("figure");
    const svgUri = figure.querySelector("img")?.src ?? figure.querySelector("image").href.baseVal;
    const blob =
      button.dataset.format === "png"
        ? await renderPng(svgUri, Number(figure.dataset.inches))
        : new Blob([decodeBase64(svgUri.split(",")[1])], { type: "image/svg+xml" });
    saveBlob(`${figure.id}.${button.dataset.format}`, blob);
  });
}
