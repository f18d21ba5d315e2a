// The page's one viewer. NiiVue draws; this file feeds it, and unpacks it only when it opens.
// It follows page.js in one script, and uses its `element` and `action`.

const CROSSHAIR = [0.2, 1, 0.4, 0.9];
const COLOURS = { colormap: "redyell", colormapNegative: "blue2cyan" };
const NEAR_MM = 1; // a vertex this near to a place is that place

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).arrayBuffer();
}

async function importNiivue(text) {
  const source = decodeURIComponent(new TextDecoder().decode(await unpack(text)));
  return import(URL.createObjectURL(new Blob([source], { type: "text/javascript" })));
}

// Draw a lit ball, whose shades NiiVue's Matcap shader gives to a surface. It is white up to 53
// degrees from the reader, so that colours there are the bar's. Only steeper slopes are shaded.
function lighting() {
  const radius = 64;
  const canvas = element("canvas", { width: 2 * radius, height: 2 * radius });
  const context = canvas.getContext("2d");
  const shades = context.createRadialGradient(radius, radius, 0, radius, radius, radius);
  shades.addColorStop(0.8, "white");
  shades.addColorStop(1, "gray");
  context.fillStyle = shades;
  context.fillRect(0, 0, canvas.width, canvas.height);
  return canvas.toDataURL();
}

// Give the azimuth and elevation, in degrees, whose line of sight to a place on a surface keeps the
// widest angle from all of its `points`: square on to a gyrus, or through a fold's opening.
function clearestView(points, mm) {
  const bearings = [];
  for (let i = 0; i < points.length; i += 3) {
    const offset = mm.map((value, axis) => points[i + axis] - value);
    const distance = Math.hypot(...offset);
    if (distance > NEAR_MM) bearings.push(offset.map((value) => value / distance));
  }
  const radians = Math.PI / 180;
  let best = { cosine: Infinity };
  // No view is along an axis, where an arm of the crosshair would cover the place.
  for (let azimuth = 15; azimuth < 360; azimuth += 30) {
    for (let elevation = -80; elevation <= 80; elevation += 10) {
      const x = -Math.sin(azimuth * radians) * Math.cos(elevation * radians);
      const y = -Math.cos(azimuth * radians) * Math.cos(elevation * radians);
      const z = Math.sin(elevation * radians);
      let cosine = -1;
      for (const b of bearings) cosine = Math.max(cosine, x * b[0] + y * b[1] + z * b[2]);
      if (cosine < best.cosine) best = { cosine, azimuth, elevation };
    }
  }
  return [best.azimuth, best.elevation];
}

// A scene shows one layer of a map: voxels on an image, or vertices on a mesh.

async function volumeScene(niivue, view, anatomy, values) {
  const load = (buffer, options) => niivue.NVImage.loadFromUrl({ url: buffer, ...options });
  const under = await load(anatomy, { name: "anatomy.nii", colormap: "gray" });
  const map = await load(values, { name: "map.nii", ...COLOURS });
  Object.assign(under, { cal_min: 0, cal_max: 290, colorbarVisible: false });
  view.opts.crosshairWidth = 1;
  view.setSliceType(view.sliceTypeMultiplanar);
  view.addVolume(under);
  view.addVolume(map);
  return {
    colour(from, to) {
      Object.assign(map, { cal_min: from, cal_max: to, cal_minNeg: -from, cal_maxNeg: -to });
      view.updateGLVolume();
    },
    face() {},
    describe: (mm) => [`${mm.map(Math.round).join(", ")} mm`, map.getValue(...map.mm2vox(mm))],
  };
}

async function surfaceScene(niivue, view, anatomy, content) {
  const values = new Float32Array(content);
  const count = values.length;
  const points = new Float32Array(anatomy, 0, 3 * count);
  const greys = new Float32Array(anatomy, 12 * count, count);
  const triangles = new Uint32Array(anatomy, 16 * count);
  const rgba = Uint8Array.from({ length: 4 * count }, (_, i) => 255 * (i % 4 < 3 ? greys[i >> 2] : 1));
  const mesh = new niivue.NVMesh(points, triangles, "cortex", rgba, 1, true, view.gl);
  const layer = {
    ...niivue.NVMeshLayerDefaults,
    ...COLOURS,
    values: values.map((value) => value || 0), // NiiVue would paint NaN black
    colorbarVisible: true,
    isTransparentBelowCalMin: true,
    nFrame4D: 1,
    opacity: 1,
    useNegativeCmap: true,
  };
  view.opts.crosshairWidth = 1.5;
  mesh.layers.push(layer);
  view.setSliceType(view.sliceTypeRender);
  view.addMesh(mesh);
  view.setMeshShader(mesh.id, "Matcap");
  return {
    colour(from, to) {
      Object.assign(layer, { cal_min: from, cal_max: to, cal_minNeg: -from, cal_maxNeg: -to });
      mesh.updateMesh(view.gl);
      view.updateGLVolume();
    },
    face: (mm) => view.setRenderAzimuthElevation(...clearestView(points, mm)),
    describe([x, y, z]) {
      const distance = (i) => Math.hypot(points[3 * i] - x, points[3 * i + 1] - y, points[3 * i + 2] - z);
      const nearest = values.reduce((best, _, i) => (distance(i) < distance(best) ? i : best), 0);
      return [`vertex ${nearest}`, values[nearest]];
    },
  };
}

class Viewer {
  constructor(panel, content) {
    Object.assign(this, { panel, content, queue: Promise.resolve() });
    this.choices = content.maps.flatMap((map) => map.layers.map((layer) => ({ map, layer })));
    this.select = panel.querySelector("select");
    this.slider = panel.querySelector("input[type=range]");
    this.number = panel.querySelector("input[type=number]");
    this.readout = panel.querySelector("output");

    let group;
    this.choices.forEach(({ map, layer }, value) => {
      if (map.section !== this.choices[value - 1]?.map.section) {
        group = this.select.appendChild(element("optgroup", { label: map.title }));
      }
      const textContent = layer.name ? `${map.name} (${layer.name})` : map.name;
      group.append(element("option", { value, textContent }));
    });
    this.select.onchange = () => this.open(this.choices[this.select.value]);
    this.slider.oninput = this.number.oninput = ({ target }) => {
      (target === this.slider ? this.number : this.slider).value = target.value;
      this.applyThreshold();
    };
    panel.querySelector(".peak").onclick = () => this.open(this.shown, this.shown?.layer.start);
    panel.querySelector(".close").onclick = () => (panel.hidden = true);
  }

  // Find a map's layer by their names, in the section around `node`.
  find(node, mapName, layerName) {
    const section = node.closest("section").id;
    const named = ({ map, layer }) => map.name === mapName && layer.name === layerName;
    return this.choices.find((choice) => choice.map.section === section && named(choice));
  }

  // Show a choice at `mm`. Requests wait their turn, since unpacking takes a moment.
  open(choice = this.shown ?? this.choices[0], mm = undefined) {
    this.panel.hidden = false;
    this.panel.ariaBusy = "true";
    const turn = this.queue.then(() => this.show(choice, mm)).catch((error) => {
      this.readout.textContent = `The viewer needs a browser with WebGL 2. (${error.message})`;
    });
    this.queue = turn;
    turn.then(() => this.queue === turn && (this.panel.ariaBusy = "false"));
  }

  async start() {
    this.niivue = await importNiivue(this.content.script);
    const view = new this.niivue.Niivue({
      backColor: [0, 0, 0, 1],
      crosshairColor: CROSSHAIR,
      crosshairWidthUnit: "mm",
      crosshairGap: 6,
      dragAndDropEnabled: false,
      fontColor: [0.9, 0.9, 0.9, 1],
      isColorbar: true,
      isNearestInterpolation: true,
      loadingText: "",
      logLevel: "error",
      multiplanarLayout: this.niivue.MULTIPLANAR_TYPE.ROW,
      multiplanarShowRender: this.niivue.SHOW_RENDER.NEVER,
      show3Dcrosshair: true,
    });
    await view.attachToCanvas(this.panel.querySelector("canvas"));
    await view.loadMatCapTexture(lighting());
    view.onLocationChange = ({ mm }) => this.describe([...mm].slice(0, 3));
    this.view = view;
  }

  async show(choice, mm) {
    if (!this.view) await this.start();
    const { view, shown } = this;
    const { map, layer } = choice;
    if (choice !== shown) {
      this.scene = undefined;
      [...view.volumes].reverse().forEach((volume) => view.removeVolume(volume));
      [...view.meshes].forEach((mesh) => view.removeMesh(mesh));
      const data = await Promise.all([this.content.anatomies[layer.anatomy], layer.values].map(unpack));
      const build = layer.kind === "volume" ? volumeScene : surfaceScene;
      this.scene = await build(this.niivue, view, ...data);
      this.shown = choice;
      this.select.value = this.choices.indexOf(choice);
      this.panel.querySelector(".analysis").textContent = map.title;
      this.slider.max = map.limit;
      if (map !== shown?.map) {
        this.slider.value = this.number.value = Math.floor(100 * map.threshold + 1e-6) / 100;
      }
      this.applyThreshold();
    }
    // Another map on the same anatomy opens where the reader was, so that they can be compared.
    mm ??= layer.anatomy === shown?.layer.anatomy ? this.mm : layer.start;
    view.scene.crosshairPos = view.mm2frac(mm, 0, true);
    this.scene.face(mm);
    view.drawScene();
    this.describe(mm);
  }

  applyThreshold() {
    // Just under the threshold, which the rounded values may equal; and never 0, which is no data.
    const from = Math.max(Math.abs(this.number.value), 0.01) - 0.001;
    this.scene?.colour(from, Math.max(this.shown.map.limit, from + 0.01));
  }

  describe(mm) {
    if (!this.scene) return;
    this.mm = mm;
    const [where, value] = this.scene.describe(mm);
    const text = Number.isNaN(value) ? "n/a" : value.toFixed(2);
    this.readout.textContent = `${this.shown.map.label} = ${text} at ${where}`;
  }
}

function addViewer(panel) {
  const viewer = new Viewer(panel, JSON.parse(document.getElementById("maps").textContent));
  document.querySelector("nav .home").after(action("Open the viewer", () => viewer.open()));
  for (const figure of document.querySelectorAll("figure[data-map]")) {
    const choice = viewer.find(figure, figure.dataset.map, figure.dataset.layer);
    if (!choice) continue;
    const button = action("Explore", () => viewer.open(choice, choice.layer.start));
    figure.querySelector("figcaption").append(button);
  }
  for (const row of document.querySelectorAll("tr[data-place]")) {
    const { map, layer, mm } = JSON.parse(row.dataset.place);
    const choice = viewer.find(row, map, layer);
    if (!choice) continue;
    Object.assign(row, { className: "place", tabIndex: 0, title: "Show in the viewer" });
    row.onclick = () => viewer.open(choice, mm);
    row.onkeydown = ({ key }) => key === "Enter" && row.click();
  }
}

document.querySelectorAll("#viewer").forEach(addViewer);
