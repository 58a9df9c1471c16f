// A file to try the network with: random bytes, of which each later version rewrites 1%.

const BLOCK = 4096;
const BLOCKS = 2000;

let content = null;

export function nextSample() {
  const changed = content
    ? Array.from({ length: BLOCKS / 100 }, () => Math.floor(Math.random() * BLOCKS))
    : Array(BLOCKS).keys();
  content ??= new Uint8Array(BLOCKS * BLOCK);
  for (const block of changed) crypto.getRandomValues(content.subarray(block * BLOCK, (block + 1) * BLOCK));
  return new File([content], "dashboard-sample.bin");
}
