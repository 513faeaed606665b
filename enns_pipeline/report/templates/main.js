"use strict";
{% include "downloads.js" %}

{% include "features.js" %}

{% include "volcano.js" %}

const featureData = document.getElementById("feature-data");
if (featureData) {
  const table = new FeatureTable(JSON.parse(featureData.textContent));
  if (table.data.volcano) new VolcanoOverlay(document.getElementById("figure-volcano"), table);
}
document.documentElement.classList.add("scripted");
