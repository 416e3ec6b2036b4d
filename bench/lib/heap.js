/** Heap plus buffers, once the garbage is gone. It needs `--expose-gc`. */
export async function bytesHeld() {
  for (let pass = 0; pass < 3; pass++) await globalThis.gc({ execution: 'async', type: 'major' })
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}
