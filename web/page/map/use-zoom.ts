import { select } from 'd3-selection';
import { zoom, zoomIdentity } from 'd3-zoom';
import type { RefObject } from 'preact';
import { useEffect, useMemo, useState } from 'preact/hooks';

/** Drag to move, and pinch or Ctrl with the wheel to zoom: the plain wheel, and one finger, scroll the page. */
export function useZoom(frame: RefObject<HTMLDivElement>) {
  const [transform, setTransform] = useState(zoomIdentity);
  const behaviour = useMemo(
    () =>
      zoom<HTMLDivElement, unknown>()
        .scaleExtent([0.4, 4])
        .clickDistance(4)
        .filter((event: MouseEvent | TouchEvent) =>
          'touches' in event
            ? event.touches.length > 1
            : event.type === 'wheel'
              ? event.ctrlKey || event.metaKey
              : event.type === 'mousedown' && event.button === 0,
        )
        .wheelDelta(({ deltaY }: WheelEvent) => -Math.max(-0.3, Math.min(0.3, deltaY / 50)))
        .on('zoom', (event: { transform: typeof zoomIdentity }) => setTransform(event.transform)),
    [],
  );
  useEffect(() => {
    if (frame.current) select(frame.current).call(behaviour);
  }, []);
  return {
    transform,
    by: (factor: number) => frame.current && behaviour.scaleBy(select(frame.current), factor),
    reset: () => frame.current && behaviour.transform(select(frame.current), zoomIdentity),
  };
}
