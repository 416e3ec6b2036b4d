/** Ranks by Zipf's law with exponent 1. The same on every run with one `seed`. */
export function zipf(keys, seed = 1) {
  let sum = 0
  const upTo = Array.from({ length: keys }, (_, rank) => (sum += 1 / (rank + 1)))
  return () => {
    const target = ((seed = (seed * 48271) % 2147483647) / 2147483647) * sum
    let [low, high] = [0, keys - 1]
    while (low < high) {
      const middle = (low + high) >> 1
      if (upTo[middle] < target) low = middle + 1
      else high = middle
    }
    return low
  }
}
