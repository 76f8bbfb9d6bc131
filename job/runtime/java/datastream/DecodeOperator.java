package oncewatch;

import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.python.PythonOptions;
import org.apache.flink.streaming.api.functions.python.DataStreamPythonFunctionInfo;
import org.apache.flink.streaming.api.operators.python.embedded.EmbeddedPythonProcessOperator;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.types.Row;

/**
 * PyFlink's operator for a {@code ProcessFunction} in thread mode, whatever mode the job's other
 * functions run in. It hands on the user's watermarks in the form that {@code Watermarks} takes.
 */
public class DecodeOperator extends EmbeddedPythonProcessOperator {
    private static final long serialVersionUID = 1L;

    public DecodeOperator(
            Configuration configuration,
            DataStreamPythonFunctionInfo function,
            TypeInformation input,
            TypeInformation output) {
        super(configuration, function, input, output);
    }

    public void open() throws Exception {
        config.set(PythonOptions.PYTHON_EXECUTION_MODE, "thread");
        super.open();
    }

    public void processWatermark(Watermark mark) throws Exception {
        String time = Long.toString(mark.getTimestamp());
        output.collect(new StreamRecord(Row.of(new Object[] {time, null})));
        super.processWatermark(mark);
    }
}
